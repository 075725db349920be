---------------------------------- MODULE Log ----------------------------------
(* Figure 4b: a log, which is written without gaps.                           *)
EXTENDS Integers
CONSTANTS Length, Value
VARIABLES logs, output

Index == 0..Length - 1

Init == logs = [i \in Index |-> {}] /\ output = {}

Write(i, v) ==
    /\ i > 0 => logs[i - 1] # {}
    /\ logs' = [logs EXCEPT ![i] = {v}]
    /\ UNCHANGED output

Read(i) == output' = logs[i] /\ UNCHANGED logs

Next ==
    \/ \E i \in Index, v \in Value : Write(i, v)
    \/ \E i \in Index : Read(i)

Spec == Init /\ [][Next]_<<logs, output>>
================================================================================
