------------------------------ MODULE LogMapping -------------------------------
(* The log refines the store: entry i is the value of key i.                  *)
EXTENDS Log

Key == Index
table == logs

AsStore == INSTANCE Store

Steps ==
    /\ \A i \in Index, v \in Value : Write(i, v) => AsStore!Put(i, v)
    /\ \A i \in Index : Read(i) => AsStore!Get(i)
================================================================================
