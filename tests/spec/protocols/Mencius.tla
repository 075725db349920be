-------------------------------- MODULE Mencius --------------------------------
(* Mencius's turns, as an addition to MultiPaxos: engine/src/consensus/turns. *)
(*                                                                            *)
(* Only a lane's owner puts client values in it. Any other leader keeps       *)
(* what it finds, and adds no-ops. So if the owner gives a slot no value,     *)
(* it can never have one, and the owner's skip counts without a quorum.       *)
(*                                                                            *)
(* That needs two rules. A skip is a kind of entry, which only a slot's       *)
(* first use makes: other no-ops pass through the owner too. And the owner    *)
(* uses a slot once, although a crash makes it forget what it proposed.       *)
EXTENDS MultiPaxos

Owner == Candidate(First)

(* To Paxos it is one more value, so promises and proposals carry it.         *)
Skip == "skip"
ASSUME {Skip, Noop} \subseteq Value

VARIABLES
    ceiling,  \* the owner uses no slot above this, which is on its disk
    floor,    \* it may have used those up to here in an earlier ballot
    skipped   \* [n]: the slots that n may pass without their being chosen

AddedInit ==
    /\ ceiling = 0
    /\ floor = 0
    /\ skipped = [n \in Node |-> {}]

--------------------------------------------------------------------------------
(* Extra conjuncts. An owner that wins gives up all that it had reserved.     *)
OnPhase1Succeed(n, Q) ==
    floor' = IF n = Owner THEN ceiling ELSE floor

(* The owner acts on its skip at once, before its own disk has it.            *)
OnPhase2a(n, i, v) ==
    /\ v # Noop => n = Owner /\ floor < i /\ i <= ceiling
    /\ skipped' = [skipped EXCEPT ![n] = IF v = Skip THEN @ \cup {i} ELSE @]

OnPhase2b(n, b, I) ==
    skipped' = [skipped EXCEPT ![n] = @ \cup {i \in I : proposals[b][i] = Skip}]

--------------------------------------------------------------------------------
(* A new step: a higher ceiling becomes durable.                              *)
Reserve ==
    /\ leads[Owner] /\ ceiling < Length
    /\ ceiling' = ceiling + 1

AddedNext == Reserve

--------------------------------------------------------------------------------
(* No client value is ever chosen in a slot that some node has passed.        *)
SkipsStand ==
    \A n \in Node : \A i \in skipped[n], b \in Ballot :
        IsChosen(b, i) => proposals[b][i] \in {Skip, Noop}

(* No-ops aside, all ballots propose the same thing for a slot.               *)
SlotsAreUsedOnce ==
    \A b, c \in Ballot : \A i \in DOMAIN proposals[b] \cap DOMAIN proposals[c] :
        proposals[b][i] = proposals[c][i] \/ Noop \in {proposals[b][i], proposals[c][i]}
================================================================================
