"""Seeded rules and rows, with the values on which Electric and PostgreSQL are likely to differ."""

from psycopg.sql import quote

from tests.support.dice import Dice

TEXTS = [
    *("a", "A", "b", "B", "ab", "a b", "a ", "", "é", "É", "éa", "ß", "SS", "İ", "i̇", "t", "true"),
    *("a\nb", "a\n", "\na", "ab\nab", "a\\b", "a\\\\b", "a%", "a_", 'a"b', "a,b", "NULL", "1"),
]
PATTERNS = ["a%", "%b", "%a%", "a", "ab", "a_", "_", "__", "%", "a%b", "é%", "A%", "a\\%", "%\\_"]
PATTERNS += ["a\\_%", "a\\\\%", "a\n%", "a\n", ""]
LONG = ["1234567890123456789", "1234567890123456790", "9007199254740992", "9007199254740993"]
DAYS = ["2020-01-31", "2020-02-29", "2020-03-01", "2021-01-01"]
MOMENTS = [f"{day}T00:00:00" for day in DAYS] + [
    "2020-02-29T12:00:00.000001",
    "2020-03-01T00:00:00.0",
]
UUIDS = [f"{first}0000000-0000-0000-0000-00000000000a" for first in "01aF"]
# column: (type, values for rows and rules, stored values on which the manual says that Electric errs)
COLUMNS = {
    "n": ("int", ["0", "1", "2", "-7", "7"], []),
    "big": ("int8", ["1", "7", *LONG], []),
    "price": ("numeric(10,2)", ["0", "1", "0.1", "0.3", "7.25", "-7"], ["NaN"]),
    "acct": ("numeric", ["0", "1", "1.00", "0.1", *LONG], ["NaN", "0.10000000000000000001"]),
    "ratio": ("float8", ["0", "-0.0", "1", "0.1", "0.3", "1e-7", LONG[2]], ["NaN", "Infinity"]),
    "small": ("float4", ["0", "1", "0.1", "16777217"], []),
    "title": ("text", TEXTS, []),
    "code": ("varchar(8)", TEXTS, []),
    "label": ('text COLLATE "C"', TEXTS, []),
    "pad": ("char(3)", ["a", "a  ", "ab", "B", "abc", "é", ""], []),
    "done": ("bool", ["true", "false"], []),
    "day": ("date", DAYS, ["infinity", "0044-03-15 BC"]),
    "seen": ("timestamp", MOMENTS, ["-infinity"]),
    "sent": ("timestamptz", [m + zone for m in MOMENTS for zone in ("Z", "+14:00")], ["infinity"]),
    "clock": ("time", ["00:00:00", "12:00:00", "23:59:59.999999"], ["24:00:00"]),
    "span": ("interval", ["1 day", "24 hours", "1 month", "30 days"], []),
    "ref": ("uuid", UUIDS, []),
    "mood": ("authz_feeling", ["good", "bad"], []),
    "doc": ("jsonb", ["{}", "null", '{"a": 1}'], []),
    "host": ("inet", ["10.0.0.1", "10.0.0.0/8"], []),
}
ARRAYS = {"tags": "title", "nums": "n"}  # and a column of their elements' type
_WITH_NULL = {"tags": ["{a,NULL}", "{NULL}"], "nums": ["{1,NULL}"]}
_ODD_ARRAYS = {"tags": ["{{b},{ab}}", "[0:1]={a,b}"], "nums": ["{{2},{7}}", "[0:1]={1,2}"]}
KEYS = ["pad", "title", "mood", "sent", "span", "doc", "price", "ref", "ratio"]  # beside `id`
_KIN = [
    ["n", "big", "price", "acct", "ratio", "small"],
    ["title", "code", "label", "pad"],
    ["day", "seen"],
]
_LIKELY = [*COLUMNS, *["n", "title", "code", "label", "done", "price", "day"] * 2]
_LIKELY += ["pad", "mood", "sent"] * 2
_JOINED = ["n", "title", "ref", "big", "day", "code", "pad"] * 4
_JOINED += ["acct", "price", "done", "seen", "sent", "clock", "mood"]


def definition(key):
    """The columns of a table whose key is `id` and a column like `key`. `edits` counts updates."""
    columns = [f"{name} {kind}" for name, (kind, _, _) in COLUMNS.items()]
    own = f"id int, part {COLUMNS[key][0]}, edits int"
    return f"{own}, {', '.join(columns)}, tags text[], nums int[], primary key (id, part)"


def array_of(values):
    return (
        "{"
        + ",".join('"' + v.replace("\\", "\\\\").replace('"', '\\"') + '"' for v in values)
        + "}"
    )


class Generator(Dice):
    has_odd_values = False

    def values(self, column, most=3):
        return [self.pick(*COLUMNS[column][1]) for _ in range(self.random.randint(0, most))]

    def row(self, number, key):
        is_odd = self.has_odd_values
        values = [self.pick(*plain, *odd * is_odd) for _, plain, odd in COLUMNS.values()]
        values += [
            self.pick(*_WITH_NULL[name], *_ODD_ARRAYS[name] * is_odd)
            if self.chance(0.3)
            else array_of(self.values(like))
            for name, like in ARRAYS.items()
        ]
        spelled = ("null" if self.chance(0.15) else quote(value) for value in values)
        return f"({number}, {quote(self.pick(*COLUMNS[key][1]))}, 0, {', '.join(spelled)})"

    def rule(self, other_table):
        """A where, and its parameters: text, or lists of text."""
        self.params, self.other_table = [], other_table
        return self.condition(self.pick(0, 1, 1, 2), subqueries=self.pick(0, 0, 1, 2)), self.params

    def condition(self, depth, subqueries):
        if not depth:
            test = self.subquery(subqueries) if subqueries and self.chance(0.5) else self.test()
            return f"NOT ({test})" if self.chance(0.2) else test
        forms = [
            *["({}) AND ({})", "({}) OR ({})"] * 5,
            *["NOT (({}) AND ({}))", "NOT (({}) OR ({}))"] * 2,
            *(f"({{}}) IS {test}" for test in ("TRUE", "NOT TRUE", "FALSE", "NOT FALSE")),
            *("(({}) OR ({})) IS NOT NULL", "(({}) AND ({})) = done", "COALESCE({}, false)"),
            "({})::bool",
        ]
        form = self.pick(*forms)
        return form.format(*(self.condition(depth - 1, subqueries) for _ in range(form.count("{"))))

    def subquery(self, levels):
        columns = list(dict.fromkeys(self.random.sample(_JOINED, self.pick(1, 1, 1, 2))))
        listed, where = ", ".join(columns), self.condition(self.pick(0, 0, 1), levels - 1)
        tested = listed if len(columns) == 1 else f"({listed})"
        negation, guard = self.pick("", "", "NOT "), ""
        if self.chance(0.7 if negation else 0.1):
            guard = "".join(f"{column} IS NOT NULL AND " for column in columns)
        select = f"SELECT {listed} FROM {self.other_table} WHERE {guard}({where})"
        return f"{guard}{tested} {negation}IN ({select})"

    def test(self):
        column, form = self.pick(*_LIKELY), self.random.randrange(20)
        if form < 3:
            text = self.pick("title", "title", "code", "label", "pad", "(title || code)")
            operator = self.pick("LIKE", "LIKE", "NOT LIKE", "NOT LIKE", "ILIKE", "NOT ILIKE")
            if self.chance(0.5):
                return f"{text} {operator} {self.constant(self.pick(*PATTERNS), 0.2)}"
            starts = [one for one in TEXTS if self.has_odd_values or not {*one} & {*"_%"}]
            return f"{text} {operator} {self.constant(self.pick(*starts), 0.7)} || '%'"
        if form < 6:
            return self.of_array_column()
        if form == 6:
            return f"{self.pick(column, *ARRAYS)} IS {self.pick('', 'NOT ')}NULL"
        left = self.operand(column)
        column = "title" if "::text" in left and column != "mood" else column
        if form < 9:
            operator = self.pick("= ANY", "= ANY", "<> ALL", "<> ANY", "< ALL", ">= ANY")
            return f"{left} {operator}({self.list_of(column)})"
        if form == 9:
            items = [self.other(column), self.pick("NULL", *[self.value(column, 0)] * 4)]
            return f"{left} {self.pick('IN', 'NOT IN')} ({', '.join(items)})"
        if form == 10:
            between = self.pick("BETWEEN", "NOT BETWEEN", "BETWEEN SYMMETRIC")
            return f"{left} {between} {self.other(column)} AND {self.other(column)}"
        operator = self.pick(*"=====<>", "<>", "<>", "<=", ">=", "IS DISTINCT FROM")
        return f"{left} {operator} {self.other(column)}"

    def of_array_column(self):
        array, like = self.pick(*ARRAYS.items())
        if self.chance(0.5):
            return f"{array} {self.pick('&&', '@>', '<@', '=', '<>')} {self.list_of(like)}"
        value = like if self.chance(0.25) else self.value(like)
        if self.chance(0.1):
            return f"{array}[1] = {value}"
        return f"{value} {self.pick('= ANY', '= ANY', '<> ALL', '= ALL')}({array})"

    def list_of(self, column):
        values = self.values(column)
        if self.chance(0.7):
            self.params.append(values)
            return f"${len(self.params)}"
        if self.chance(0.5):
            return quote(array_of(values)[:-1] + (",NULL}" if values and self.chance(0.3) else "}"))
        kind = COLUMNS[column][0].partition("(")[0].partition(" ")[0]
        return f"ARRAY[{self.value(column)}::{kind}, {self.value(column)}::{kind}]"

    def operand(self, column):
        if self.chance(0.3 if column == "mood" else 0.06):
            return f"{column}::text"
        if self.chance(0.7):
            return column
        forms = ["COALESCE({}, {})", "GREATEST({}, {})", "LEAST({}, {})"]
        if column in _KIN[0]:
            forms += ["({} + {})", "({} - {})", "({} * 3)", "({} / 2)", "(- {})", "{}::int8"]
            forms += ["{}::float8", "({} & 3)", "((~ {}) + 1)"]
        elif column in _KIN[1]:
            forms += ["lower({})", "upper({})", "({} || {})", "CONCAT({}, {})", "{}::varchar(1)"]
        elif column in ("day", "seen", "sent"):
            forms += [f"({{}} + interval '{span}')" for span in COLUMNS["span"][1]]
            forms += ["({} - interval '36 hours')", "({} + 1)"]
        form = self.pick(*forms)
        return form.format(column, self.other(column) if form.count("{") > 1 else "")

    def other(self, column):
        kin = next((kin for kin in _KIN if column in kin), [column])
        return self.pick(*kin) if self.chance(0.15) else self.value(column)

    def value(self, column, as_parameter=0.5):
        value = self.pick(*COLUMNS[column][1])
        if column in _KIN[0] and len(value) < 9 and self.chance(0.3):
            return f"({value})"
        return self.constant(value, as_parameter)

    def constant(self, value, as_parameter=0.5):
        if self.chance(as_parameter):
            self.params.append(value)
            return f"${len(self.params)}"
        return quote(value).strip()
