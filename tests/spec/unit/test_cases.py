"""The three cases of section 4.3."""

from porting.generate import port

from .support import ON_PUT, PortTest


class ThreeCases(PortTest):
    def test_an_added_step_leaves_the_base_unchanged(self) -> None:
        self.add("Forget(k) == table[k] # {} /\\ size' = 0\nAddedNext == \\E k \\in Key : Forget(k)")
        ported = self.port()
        self.assertIn(r"ForgetWithSize(k) == /\ Added!Forget(k) /\ UNCHANGED <<logs, output>>", ported)
        self.assertIn(r"\/ \E k \in Key : ForgetWithSize(k)", ported)

    def test_an_unchanged_step_leaves_the_addition_unchanged(self) -> None:
        self.assertIn(r"ReadWithSize(i) == /\ Read(i) /\ UNCHANGED <<size>>", self.port())

    def test_so_does_a_step_that_the_abstract_specification_cannot_see(self) -> None:
        self.edit("LogMapping", "AsStore!Get(i)", "UNCHANGED <<table, output>>")
        self.assertIn(r"no step of Store. ReadWithSize(i) == /\ Read(i) /\ UNCHANGED <<size>>", self.port())

    def test_a_modified_step_gets_the_conjunct_with_mapped_parameters(self) -> None:
        self.edit("LogMapping", "Put(i, v)", "Put(Length - 1 - i,\n <<v, {i, 1}>>)")
        self.assertIn(r"/\ Write(i, v) /\ Added!OnPut(Length - 1 - i, <<v, {i, 1}>>) \* Case", self.port())

    def test_every_step_that_implies_a_modified_one_gets_the_conjunct(self) -> None:
        self.edit("Log", "Next ==", "Start(v) == Write(0, v)\nNext ==\n    \\/ \\E v \\in Value : Start(v)")
        self.edit("LogMapping", "Steps ==", "Steps ==\n    /\\ \\A w \\in Value : Start(w) => AsStore!Put(0, w)")
        ported = self.port()
        self.assertIn(r"StartWithSize(w) == /\ Start(w) /\ Added!OnPut(0, w)", ported)
        self.assertIn("Added!OnPut(i, v)", ported)

    def test_a_conjunct_changes_what_its_helpers_change_and_no_more(self) -> None:
        self.edit("Size", ON_PUT, "Count == size' = size + 1\nOnPut(k, v) == Count\nOnGet(k) == size > 0")
        ported = self.port()
        self.assertIn(r"Added!OnPut(i, v) \* Case", ported)
        self.assertIn(r"Added!OnGet(i) /\ UNCHANGED <<size>>", ported)

    def test_names_in_an_added_step_keep_their_meaning(self) -> None:
        self.add("Small == 0..1\nSet(logs) == size' = logs\nAddedNext == \\E Index \\in Small : Set(Index)")
        ported = self.port()
        self.assertIn(r"SetWithSize(logs_) == /\ Added!Set(logs_)", ported)
        self.assertIn(r"\E Index_ \in Added!Small : SetWithSize(Index_)", ported)

    def test_with_no_mapping_the_addition_joins_its_own_base(self) -> None:
        ported = port(self.path("Store"), self.path("Size"))
        self.assertEqual(ported.name, "StoreSize")
        self.assertIn("Added!OnPut(k, v)", ported.text)


class NonMutating(PortTest):
    def test_the_message_names_the_line_and_the_variable(self) -> None:
        self.edit("Size", "size + 1", "size + 1\n    /\\ output' = {}")
        self.assertRegex(self.refusal(), r"^Size.tla:9: `OnPut` changes Store's `output`;")

    def test_every_way_to_change_the_base_is_refused(self) -> None:
        changes = [
            "table' = table",
            "table'[k] = {}",
            "table[k]' = {}",
            "table[k].field[1]' = {}",
            "(table[k] \\cup {v})' = {}",
            "<<size, table>>' = <<0, 0>>",
            "UNCHANGED table",
            "UNCHANGED <<size, table>>",
            "Put(k, v)",
            "LET t == table IN \\E x \\in {1} : table' = t",
        ]
        self.assert_refuses("Size", [("size' = size + 1", change, "changes Store's `table`") for change in changes])

    def test_so_is_a_change_through_another_name(self) -> None:
        self.assert_refuses(
            "Size",
            [
                (ON_PUT, "At(k) == table[k]\nOnPut(k, v) == At(k)' = {}", "`OnPut` changes Store's `table`"),
                (ON_PUT, "Clear(x) == x' = {}\nOnPut(k, v) == Clear(table)", "`Clear` primes `x`"),
                (ON_PUT, "OnPut(k, v) == LET t == table IN t' = {}", "`OnPut` primes `t`"),
                (ON_PUT, "Again == INSTANCE Store", "`Again` is an instance"),
                (ON_PUT, "Wipe == output' = {}\nAddedNext == Wipe", "`Wipe` changes Store's `output`"),
            ],
        )

    def test_comments_strings_and_fields_change_nothing(self) -> None:
        before = self.port()
        self.edit("Size", "size + 1", "[table |-> \"table'\"].table (* (* *) table' *) \\* output' = 1")
        self.assertEqual(self.port(), before)
