------------------------------ MODULE MultiPaxos -------------------------------
(* MultiPaxos with one phase 1 for all instances, as in                       *)
(* engine/src/consensus/cores/multi_paxos.rs.                                 *)
(*                                                                            *)
(* A message is never removed, so it may arrive late, twice or not at all.    *)
(*                                                                            *)
(* `accepted` is what a disk holds. A leader sends a proposal beside its      *)
(* own write, so it accepts in a later step, like any other node. A crash     *)
(* therefore needs no step: it is a leader that moves on to another ballot    *)
(* without accepting all that it proposed.                                    *)
EXTENDS Cluster

VARIABLES
    ballot,     \* [n]: the highest ballot that n has promised
    leads,      \* [n]: whether n's phase 1 has succeeded in that ballot
    accepted,   \* [n][i]: the ballot and value that n last accepted in i
    chosen,     \* [n]: the sequence of values that n knows to be chosen
    prepares,   \* 1a messages: a set of ballots
    promises,   \* 1b messages: a set of [bal, node, accepted]
    proposals,  \* 2a messages. [b]: the sequence of values proposed in b
    acks        \* 2b messages. [b][n]: the instances that n accepted in b

vars == <<ballot, leads, accepted, chosen, prepares, promises, proposals, acks>>

(* A hole loses to anything accepted, and is a no-op if nothing beats it.     *)
Hole == [bal |-> 0, val |-> Noop]

Init ==
    /\ ballot = [n \in Node |-> First]
    /\ leads = [n \in Node |-> n = Candidate(First)]
    /\ accepted = [n \in Node |-> [i \in Instance |-> Hole]]
    /\ chosen = [n \in Node |-> <<>>]
    /\ prepares = {}
    /\ promises = {}
    /\ proposals = [b \in Ballot |-> <<>>]
    /\ acks = [b \in Ballot |-> [n \in Node |-> {}]]

Join(n, b) ==
    /\ ballot' = [ballot EXCEPT ![n] = b]
    /\ leads' = [leads EXCEPT ![n] = @ /\ b = ballot[n]]

--------------------------------------------------------------------------------
Phase1a(n, b) ==
    /\ n = Candidate(b) /\ b > ballot[n]
    /\ Join(n, b)
    /\ prepares' = prepares \cup {b}
    /\ UNCHANGED <<accepted, chosen, promises, proposals, acks>>

(* Any candidate gets a promise: it learns what it lacks from the answer.     *)
Phase1b(n, b) ==
    /\ b > ballot[n] /\ b \in prepares
    /\ Join(n, b)
    /\ promises' = promises \cup {[bal |-> b, node |-> n, accepted |-> accepted[n]]}
    /\ UNCHANGED <<accepted, chosen, prepares, proposals, acks>>

(* For each instance in use, the value accepted in the highest ballot.        *)
SafeValues(reports) ==
    LET end == Max({i \in Instance : \E r \in reports : r[i] # Hole})
        best(i) == CHOOSE r \in reports : \A s \in reports : r[i].bal >= s[i].bal
    IN [i \in 1..end |-> best(i)[i].val]

Phase1Succeed(n, Q) ==
    /\ ~leads[n] /\ n = Candidate(ballot[n]) /\ n \in Q
    /\ leads' = [leads EXCEPT ![n] = TRUE]
    /\ LET heard == {p \in promises : p.bal = ballot[n] /\ p.node \in Q}
           reports == {p.accepted : p \in heard} \cup {accepted[n]}
       IN /\ {p.node : p \in heard} = Q \ {n}
          /\ proposals' = [proposals EXCEPT ![ballot[n]] = SafeValues(reports)]
    /\ UNCHANGED <<ballot, accepted, chosen, prepares, promises, acks>>

Phase2a(n, i, v) ==
    /\ leads[n] /\ i = Len(proposals[ballot[n]]) + 1 /\ i <= Length
    /\ proposals' = [proposals EXCEPT ![ballot[n]] = Append(@, v)]
    /\ UNCHANGED <<ballot, leads, accepted, chosen, prepares, promises, acks>>

(* Any set of instances, so a log may have holes. The empty set is a          *)
(* heartbeat, or any other news of a ballot.                                  *)
Phase2b(n, b, I) ==
    /\ b = ballot[n] \/ (b > ballot[n] /\ b \in prepares)
    /\ I \subseteq 1..Len(proposals[b])
    /\ Join(n, b)
    /\ acks' = [acks EXCEPT ![b][n] = @ \cup I]
    /\ accepted' = [accepted EXCEPT ![n] = [i \in Instance |->
           IF i \in I THEN [bal |-> b, val |-> proposals[b][i]] ELSE @[i]]]
    /\ UNCHANGED <<chosen, prepares, promises, proposals>>

Learn(n, i, Q) ==
    /\ leads[n] /\ i = Len(chosen[n]) + 1
    /\ \A m \in Q : i \in acks[ballot[n]][m]
    /\ chosen' = [chosen EXCEPT ![n] = Append(@, proposals[ballot[n]][i])]
    /\ UNCHANGED <<ballot, leads, accepted, prepares, promises, proposals, acks>>

(* From a leader's commit index, or by fetching from any peer.                *)
LearnFromPeer(n, i) ==
    /\ i = Len(chosen[n]) + 1
    /\ \E m \in Node : /\ i <= Len(chosen[m])
                       /\ chosen' = [chosen EXCEPT ![n] = Append(@, chosen[m][i])]
    /\ UNCHANGED <<ballot, leads, accepted, prepares, promises, proposals, acks>>

Next ==
    \/ \E n \in Node, b \in Ballot : Phase1a(n, b)
    \/ \E n \in Node, b \in Ballot : Phase1b(n, b)
    \/ \E n \in Node, Q \in Quorum : Phase1Succeed(n, Q)
    \/ \E n \in Node, i \in Instance, v \in Value \cup {Noop} : Phase2a(n, i, v)
    \/ \E n \in Node, b \in Ballot, I \in SUBSET Instance : Phase2b(n, b, I)
    \/ \E n \in Node, i \in Instance, Q \in Quorum : Learn(n, i, Q)
    \/ \E n \in Node, i \in Instance : LearnFromPeer(n, i)

Spec == Init /\ [][Next]_vars

--------------------------------------------------------------------------------
(* A value is chosen once a quorum accepts it, whether or not anyone knows.   *)
IsChosen(b, i) == \E Q \in Quorum : \A n \in Q : i \in acks[b][n]

(* Whatever a later ballot proposes there is that same value.                 *)
ChoicesStand ==
    \A b \in Ballot : \A i \in 1..Len(proposals[b]) : IsChosen(b, i) =>
        \A c \in Ballot : c > b /\ i <= Len(proposals[c]) => proposals[c][i] = proposals[b][i]

Agreement ==
    \A n, m \in Node : Len(chosen[n]) <= Len(chosen[m]) => IsPrefix(chosen[n], chosen[m])
================================================================================
