------------------------------- MODULE RaftStar --------------------------------
(* Raft*, as in engine/src/consensus/cores/raft_star.rs. It differs from      *)
(* Raft in two ways. A log never gets shorter. And entries have no terms:     *)
(* the whole log has one ballot, the term of the last append it accepted.     *)
(*                                                                            *)
(* Messages and crashes are as in MultiPaxos. `log` is what a disk holds,     *)
(* and a leader's log in memory is the `entries` of its appends.              *)
EXTENDS Cluster

VARIABLES
    term,       \* [n]: the highest term that n has seen
    leads,      \* [n]: whether n has won that term
    log,        \* [n]: a sequence of values
    logBallot,  \* [n]: the term of the last append that n accepted
    committed,  \* [n]: the entries up to n's commit index
    requests,   \* a set of [term, rank]
    votes,      \* a set of [term, node, logBallot, log]
    appends,    \* [t]: all that t's leader has sent, as [entries, electedEnd, commit]
    matched     \* [t][n]: the longest log that n has acknowledged in t

vars == <<term, leads, log, logBallot, committed, requests, votes, appends, matched>>

Elected(entries, commit) == [entries |-> entries, electedEnd |-> Len(entries), commit |-> commit]
NoLeader == [entries |-> <<>>, electedEnd |-> -1, commit |-> 0]

Init ==
    /\ term = [n \in Node |-> First]
    /\ leads = [n \in Node |-> n = Candidate(First)]
    /\ log = [n \in Node |-> <<>>]
    /\ logBallot = [n \in Node |-> First]
    /\ committed = [n \in Node |-> <<>>]
    /\ requests = {}
    /\ votes = {}
    /\ appends = [t \in Ballot |-> IF t = First THEN Elected(<<>>, 0) ELSE NoLeader]
    /\ matched = [t \in Ballot |-> [n \in Node |-> 0]]

Join(n, t) ==
    /\ term' = [term EXCEPT ![n] = t]
    /\ leads' = [leads EXCEPT ![n] = @ /\ t = term[n]]

(* The length of a leader's log.                                              *)
End(n) == Len(appends[term[n]].entries)

--------------------------------------------------------------------------------
(* Votes go by log ballot, then length. The last entry's term would not do:   *)
(* a leader can commit old entries without adding one of its own.             *)
Rank(n) == [ballot |-> logBallot[n], end |-> Len(log[n])]
AtLeast(r, s) == r.ballot > s.ballot \/ (r.ballot = s.ballot /\ r.end >= s.end)

RequestVote(n, t) ==
    /\ n = Candidate(t) /\ t > term[n]
    /\ Join(n, t)
    /\ requests' = requests \cup {[term |-> t, rank |-> Rank(n)]}
    /\ UNCHANGED <<log, logBallot, committed, votes, appends, matched>>

(* A real vote carries only the entries past the candidate's end, and         *)
(* BecomeLeader reads no others. The rest are there for the mapping.          *)
ReceiveVote(n, t) ==
    /\ t > term[n]
    /\ \E r \in requests : r.term = t /\ AtLeast(r.rank, Rank(n))
    /\ Join(n, t)
    /\ votes' = votes \cup {[term |-> t, node |-> n, logBallot |-> logBallot[n], log |-> log[n]]}
    /\ UNCHANGED <<log, logBallot, committed, requests, appends, matched>>

(* The winner's log, then each extra entry from the highest log ballot.       *)
Adopt(own, heard) ==
    LET end == Max({Len(own)} \cup {Len(v.log) : v \in heard})
        having(i) == {v \in heard : i <= Len(v.log)}
        best(i) == CHOOSE v \in having(i) : \A w \in having(i) : v.logBallot >= w.logBallot
    IN [i \in 1..end |-> IF i <= Len(own) THEN own[i] ELSE best(i).log[i]]

BecomeLeader(n, Q) ==
    /\ ~leads[n] /\ n = Candidate(term[n]) /\ n \in Q
    /\ leads' = [leads EXCEPT ![n] = TRUE]
    /\ LET heard == {v \in votes : v.term = term[n] /\ v.node \in Q}
       IN /\ {v.node : v \in heard} = Q \ {n}
          /\ appends' = [appends EXCEPT ![term[n]] = Elected(Adopt(log[n], heard), Len(committed[n]))]
    /\ UNCHANGED <<term, log, logBallot, committed, requests, votes, matched>>

AppendEntries(n, v) ==
    /\ leads[n] /\ End(n) < Length
    /\ appends' = [appends EXCEPT ![term[n]].entries = Append(@, v)]
    /\ UNCHANGED <<term, leads, log, logBallot, committed, requests, votes, matched>>

(* A follower with a longer log can install nothing until the leader's is     *)
(* as long, so the leader adds no-ops.                                        *)
Pad(n) ==
    /\ \E m \in Node : term[m] <= term[n] /\ Len(log[m]) > End(n)
    /\ AppendEntries(n, Noop)

(* The paper's ReceiveAppend: n holds the first k of t's entries, and says    *)
(* so. The next two steps say when it may.                                    *)
Take(n, t, k) ==
    /\ k <= Len(appends[t].entries)
    /\ Join(n, t)
    /\ matched' = [matched EXCEPT ![t][n] = k]
    /\ log' = [log EXCEPT ![n] = SubSeq(appends[t].entries, 1, k)]
    /\ logBallot' = [logBallot EXCEPT ![n] = t]
    /\ UNCHANGED <<committed, requests, votes, appends>>

(* A new leader's entries are staged, which changes nothing here, until       *)
(* they cover both n's log and the leader's log at its election.              *)
Install(n, t, k) ==
    /\ t >= term[n] /\ t > logBallot[n] /\ appends[t] # NoLeader
    /\ k >= Len(log[n])
    /\ k >= appends[t].electedEnd
    /\ Take(n, t, k)

(* From then on the log grows. With nothing new, this answers a heartbeat.    *)
Extend(n, k) ==
    /\ logBallot[n] = term[n] /\ k >= Len(log[n])
    /\ Take(n, term[n], k)

(* Whatever a quorum has acknowledged, with no rule about the leader's term.  *)
LeaderLearn(n, Q) ==
    LET t == term[n]
        i == Len(committed[n]) + 1
    IN /\ leads[n]
       /\ \A m \in Q : matched[t][m] >= i
       /\ committed' = [committed EXCEPT ![n] = Append(@, appends[t].entries[i])]
       /\ appends' = [appends EXCEPT ![t].commit = i]
       /\ UNCHANGED <<term, leads, log, logBallot, requests, votes, matched>>

(* A leader's commit index counts only for a log that is that leader's.       *)
FollowerLearn(n) ==
    LET i == Len(committed[n]) + 1
    IN /\ logBallot[n] = term[n]
       /\ i <= appends[term[n]].commit /\ i <= Len(log[n])
       /\ committed' = [committed EXCEPT ![n] = Append(@, log[n][i])]
       /\ UNCHANGED <<term, leads, log, logBallot, requests, votes, appends, matched>>

Next ==
    \/ \E n \in Node, t \in Ballot : RequestVote(n, t)
    \/ \E n \in Node, t \in Ballot : ReceiveVote(n, t)
    \/ \E n \in Node, Q \in Quorum : BecomeLeader(n, Q)
    \/ \E n \in Node, v \in Value : AppendEntries(n, v)
    \/ \E n \in Node : Pad(n)
    \/ \E n \in Node, t \in Ballot, k \in 0..Length : Install(n, t, k)
    \/ \E n \in Node, k \in Instance : Extend(n, k)
    \/ \E n \in Node, Q \in Quorum : LeaderLearn(n, Q)
    \/ \E n \in Node : FollowerLearn(n)

Spec == Init /\ [][Next]_vars

--------------------------------------------------------------------------------
(* A log is a prefix of the log of the leader that its ballot names.          *)
LogsMatch == \A n \in Node : IsPrefix(log[n], appends[logBallot[n]].entries)

(* It holds all that was chosen in earlier terms. So a vote never has to      *)
(* report a chosen entry, which may have left memory.                         *)
LogsAreComplete ==
    \A n \in Node, t \in Ballot : t < logBallot[n] =>
        \A i \in Instance : (\E Q \in Quorum : \A m \in Q : matched[t][m] >= i) =>
            i <= Len(log[n]) /\ log[n][i] = appends[t].entries[i]
================================================================================
