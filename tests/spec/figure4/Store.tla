--------------------------------- MODULE Store ---------------------------------
(* The paper's Figure 4a: a key-value store.                                  *)
EXTENDS Integers
CONSTANTS Key, Value
VARIABLES table, output

Init == table = [k \in Key |-> {}] /\ output = {}

Put(k, v) == table' = [table EXCEPT ![k] = {v}] /\ UNCHANGED output
Get(k) == output' = table[k] /\ UNCHANGED table

Next ==
    \/ \E k \in Key, v \in Value : Put(k, v)
    \/ \E k \in Key : Get(k)

Spec == Init /\ [][Next]_<<table, output>>
================================================================================
