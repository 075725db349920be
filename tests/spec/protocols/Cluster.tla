-------------------------------- MODULE Cluster --------------------------------
(* What MultiPaxos and Raft* share. Each specifies one lane of one shard.     *)
EXTENDS Integers, Sequences

CONSTANTS
    Node,     \* numbers from 1 to 9
    Quorum,   \* sets of nodes
    Ballot,   \* Raft* calls them terms
    Value,    \* what a leader may be asked to propose
    Length    \* the most entries that a log holds

ASSUME \A P, Q \in Quorum : P \cap Q # {}

Instance == 1..Length
Noop == "noop"

(* A ballot names its candidate, in its last digit: 32 is node 2's third.     *)
(* So votes cannot split, and nobody need remember whom it voted for.         *)
Candidate(b) == b % 10

(* Nothing comes before the lowest ballot, so its candidate starts elected.   *)
First == CHOOSE b \in Ballot : \A c \in Ballot : b <= c

Max(S) == IF S = {} THEN 0 ELSE CHOOSE x \in S : \A y \in S : x >= y
IsPrefix(s, t) == Len(s) <= Len(t) /\ \A i \in 1..Len(s) : s[i] = t[i]
================================================================================
