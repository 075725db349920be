------------------------------- MODULE Figure4d --------------------------------
(* The result that the paper prints, in a form that TLC takes. The            *)
(* generator does not read it: `check` compares it with ported/LogSize.tla.   *)
EXTENDS Integers
CONSTANTS Length, Value
VARIABLES logs, output, size

Init == logs = [i \in 0..Length - 1 |-> {}] /\ output = {} /\ size = 0

Write(i, v) ==
    /\ logs[i] = {}
    /\ IF i = 0 THEN TRUE ELSE logs[i - 1] # {}
    /\ logs' = [logs EXCEPT ![i] = {v}]
    /\ size' = size + 1
    /\ UNCHANGED output

Read(i) == output' = logs[i] /\ UNCHANGED <<logs, size>>

Next == \E i \in 0..Length - 1, v \in Value : Write(i, v) \/ Read(i)

Spec == Init /\ [][Next]_<<logs, output, size>>
================================================================================
