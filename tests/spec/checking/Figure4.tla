-------------------------------- MODULE Figure4 --------------------------------
(* The generated specification beside the printed one, on the same variables. *)
EXTENDS LogSize

Printed == INSTANCE Figure4d
PrintedSpec == Printed!Spec
================================================================================
