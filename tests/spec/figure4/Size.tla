--------------------------------- MODULE Size ----------------------------------
(* What Figure 4c adds to the store: a count of its values.                   *)
EXTENDS Store, FiniteSets
VARIABLE size

AddedInit == size = 0

OnPut(k, v) == table[k] = {} /\ size' = size + 1

SizeIsRight == size = Cardinality({k \in Key : table[k] # {}})
================================================================================
