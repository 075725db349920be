-------------------------------- MODULE Search ---------------------------------
(* Limits on a search, and events that it must reach. They are in the terms   *)
(* of MultiPaxos, so the mapping carries them to Raft*.                       *)
EXTENDS MultiPaxos

NoLearning == \A n \in Node : chosen'[n] = <<>>

(* A leader's next step after proposing is to accept, before anyone else's.   *)
Unsynced(n) == leads[n] /\ acks[ballot[n]][n] # DOMAIN proposals[ballot[n]]
NoCrash == \A n \in Node : Unsynced(n) => ballot'[n] = ballot[n] /\ ~Unsynced(n)'

(* Ballots are won in order, and nothing else happens during an election.     *)
(* A node hears of a ballot only to help it win, or to accept something.      *)
Campaigns(b) == ballot[Candidate(b)] = b /\ ~leads[Candidate(b)]
Orderly ==
    IF \E b \in Ballot : Campaigns(b)
    THEN \/ \E n \in Node : leads'[n] /\ ~leads[n]
         \/ \E p \in promises' \ promises, Q \in Quorum :
                Campaigns(p.bal) /\ {p.node, Candidate(p.bal)} \subseteq Q
    ELSE \/ ballot' = ballot
         \/ acks' # acks
         \/ \E b \in prepares' \ prepares : \A c \in Ballot \ {First} : c < b => c \in prepares

(* S holds the pairs of a ballot and a node that may accept in it.            *)
OnlyAccept(S) == \A b \in Ballot, n \in Node : acks'[b][n] # {} => <<b, n>> \in S

--------------------------------------------------------------------------------
ValueSurvivesItsLeader ==
    \E b \in Ballot \ {First}, i \in DOMAIN proposals[First] :
        IsChosen(b, i) /\ ~IsChosen(First, i) /\ proposals[b][i] = proposals[First][i] /\ proposals[b][i] # Noop

AcceptedValueIsReplaced ==
    \E n \in Node, i \in Instance : accepted[n][i] # Hole /\ accepted'[n][i].val # accepted[n][i].val

LaterLeaderLearns ==
    \E n \in Node : leads[n] /\ ballot[n] # First /\ chosen'[n] # chosen[n]

AcceptsBehindAHole ==
    \E n \in Node, i \in 2..Length : accepted[n][i] # Hole /\ accepted[n][i - 1] = Hole
================================================================================
