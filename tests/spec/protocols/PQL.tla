---------------------------------- MODULE PQL ----------------------------------
(* Quorum leases, as an addition to MultiPaxos: engine/src/consensus/leases.  *)
(*                                                                            *)
(* A node with leases from a quorum reads without a message. That quorum      *)
(* meets every quorum of acceptors in some grantor. If the grant came         *)
(* after the grantor accepted a write, the grant's index covers the write.    *)
(* If before, the acceptance names the holder, and the leader waits for it.   *)
(*                                                                            *)
(* There are no clocks: a lease ends at any moment, for both sides at         *)
(* once. A real holder gives it up sooner, which only takes reads away.       *)
(* There is one key, and a node has applied whatever it knows is chosen.      *)
EXTENDS MultiPaxos

CONSTANTS Grantor, Holder   \* sets of nodes, to keep a search small

VARIABLES
    lease,  \* [g][h]: the index of g's grant to h, or NoLease
    notes   \* [b][n][i]: the holders that all n's 2b messages for i in b have named

NoLease == -1

AddedInit ==
    /\ lease = [g \in Grantor |-> [h \in Holder |-> NoLease]]
    /\ notes = [b \in Ballot |-> [n \in Node |-> [i \in Instance |-> Holder]]]

(* The last instance in which n has accepted a client's value.                *)
Horizon(n) == Max({i \in Instance : accepted[n][i].val # Noop})

Holders(g) == {h \in Holder : g \in Grantor /\ lease[g][h] # NoLease}

(* A grant counts once its index is applied.                                  *)
HoldsQuorum(h) ==
    \E Q \in Quorum : \A g \in Q : h \in Holders(g) /\ lease[g][h] <= Len(chosen[h])

(* A read that arrives under the leases waits until this much is applied.     *)
ReadIndex(h) == Max({Horizon(h), Len(chosen[h])})

--------------------------------------------------------------------------------
(* Extra conjuncts. An acceptance names its sender's holders, and so does     *)
(* a leader's own. A heartbeat brings another, which may name fewer.          *)
OnPhase2b(n, b, I) ==
    notes' = [notes EXCEPT ![b][n] = [i \in Instance |-> IF i \in I THEN @[i] \cap Holders(n) ELSE @[i]]]

(* An acceptance counts once those it names have accepted in that ballot.     *)
OnLearn(n, i, Q) ==
    \A m \in Q : \A h \in notes[ballot[n]][m][i] : i \in acks[ballot[n]][h]

--------------------------------------------------------------------------------
(* New steps. A renewal is a lease that does not end.                         *)
Grant(g, h) ==
    /\ lease[g][h] = NoLease
    /\ lease' = [lease EXCEPT ![g][h] = Horizon(g)]

Expire(g, h) ==
    /\ lease[g][h] # NoLease
    /\ lease' = [lease EXCEPT ![g][h] = NoLease]

(* It changes nothing. ReadsAreFresh says what it may return.                 *)
LocalRead(h) == HoldsQuorum(h) /\ ReadIndex(h) = Len(chosen[h])

AddedNext ==
    \/ \E g \in Grantor, h \in Holder : Grant(g, h)
    \/ \E g \in Grantor, h \in Holder : Expire(g, h)
    \/ \E h \in Holder : LocalRead(h)

--------------------------------------------------------------------------------
(* A local read covers every write that any node can have answered or read.   *)
ReadsAreFresh ==
    \A h \in Holder : HoldsQuorum(h) =>
        \A n \in Node : \A i \in 1..Len(chosen[n]) : chosen[n][i] # Noop => i <= ReadIndex(h)
================================================================================
