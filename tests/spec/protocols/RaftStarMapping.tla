---------------------------- MODULE RaftStarMapping ----------------------------
(* How Raft* refines MultiPaxos: the paper's Figure 3.                        *)
EXTENDS RaftStar

(* State: a definition for each variable of MultiPaxos. `leads` is the        *)
(* same in both. Every entry of a log has the log's ballot.                   *)
AsInstances(entries, b) ==
    [i \in Instance |-> IF i <= Len(entries) THEN [bal |-> b, val |-> entries[i]]
                                             ELSE [bal |-> 0, val |-> Noop]]

ballot == term
accepted == [n \in Node |-> AsInstances(log[n], logBallot[n])]
chosen == committed
prepares == {r.term : r \in requests}
promises == {[bal |-> v.term, node |-> v.node, accepted |-> AsInstances(v.log, v.logBallot)] : v \in votes}
proposals == [t \in Ballot |-> appends[t].entries]
acks == [t \in Ballot |-> [n \in Node |-> 1..matched[t][n]]]

Paxos == INSTANCE MultiPaxos

(* Steps and their parameters. Two steps imply Phase2a and two Phase2b, so    *)
(* whatever an optimisation adds to one of those goes to both.                *)
Steps ==
    /\ \A n \in Node, t \in Ballot : RequestVote(n, t) => Paxos!Phase1a(n, t)
    /\ \A n \in Node, t \in Ballot : ReceiveVote(n, t) => Paxos!Phase1b(n, t)
    /\ \A n \in Node, Q \in Quorum : BecomeLeader(n, Q) => Paxos!Phase1Succeed(n, Q)
    /\ \A n \in Node, v \in Value : AppendEntries(n, v) => Paxos!Phase2a(n, End(n) + 1, v)
    /\ \A n \in Node : Pad(n) => Paxos!Phase2a(n, End(n) + 1, Noop)
    /\ \A n \in Node, t \in Ballot, k \in 0..Length : Install(n, t, k) => Paxos!Phase2b(n, t, 1..k)
    /\ \A n \in Node, k \in Instance : Extend(n, k) => Paxos!Phase2b(n, term[n], 1..k)
    /\ \A n \in Node, Q \in Quorum : LeaderLearn(n, Q) => Paxos!Learn(n, Len(committed[n]) + 1, Q)
    /\ \A n \in Node : FollowerLearn(n) => Paxos!LearnFromPeer(n, Len(committed[n]) + 1)
================================================================================
