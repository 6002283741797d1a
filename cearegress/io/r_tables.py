"""The habits of R's write.table: row names without a heading, and quotes after a backslash."""

import re

from cearegress.exceptions import FileWarning, warn

_IDENTIFIER = re.compile(
    r"(?i)(.*[^a-z])?(\w*id|no|nr|num(ber)?|obs|row|record|case|patient|subject|participant)"
)


def has_quoted_names(text: str, separator: str) -> bool:
    """Whether the first line is nothing but quoted names."""
    name = r'"[^"\r\n]*"'
    return bool(re.match(rf"{name}(?:{re.escape(separator)}{name})+[\r\n]", text))


def with_doubled_quotes(text: str, separator: str) -> str:
    """The text with R's escaped quotes written as in a CSV file."""
    if not has_quoted_names(text, separator) or '\\"' not in text:
        return text
    # Elsewhere a backslash is itself, and may end a field. R's reading must fit every field.
    field = rf'"(?:\\"|[^"])*+"|[^"\r\n{re.escape(separator)}]*+'
    if re.fullmatch(rf"(?:(?:{field})(?:[\r\n{re.escape(separator)}]|\Z))*+", text):
        return text.replace('\\"', '""')
    return text


def name_row_names(rows: list[list[str]], text: str, separator: str) -> None:
    """Line the header up with rows that begin with their names, in place.

    A last column without a name, or a separator within every row's cost, also makes the rows one
    field longer than the header. Those files are left as they are, to be refused.
    """
    if len(rows) < 2 or len(rows[1]) != len(rows[0]) + 1:
        return
    header, body = rows[0], [row for row in rows[1:] if any(map(str.strip, row))]
    if not all(header) or any(len(row) != len(header) + 1 for row in body):
        return
    names = [row[0] for row in body]
    if len(set(names)) < len(names) or not header:
        return
    quoted = has_quoted_names(text, separator) and bool(re.match(r'[^\r\n]*[\r\n]+"', text))
    counted = all(name.isdecimal() for name in names)
    # Under a heading such as "id", distinct first fields are no sign of row names.
    own_column = _IDENTIFIER.fullmatch(header[0]) and len({row[1] for row in body}) < len(body)
    if not any(row[-1].strip() for row in body):
        if not (quoted and separator == " "):
            if quoted and counted and not own_column:
                warn(
                    f"Every line but the header ends in a separator, and {names[0]!r} was read as "
                    f"a value of {header[0]!r}. If it is a row name, write the file again with "
                    "row.names = FALSE.",
                    FileWarning,
                )
            return
    elif not quoted and (separator == "," or own_column):
        return
    if not quoted and not counted:
        warn(
            "The header is one field short, so the first field of each line, such as "
            f"{names[0]!r}, was read as a row name. If it is the last column that lacks a name, "
            "add one.",
            FileWarning,
        )
    if names == [str(number) for number in range(1, len(names) + 1)]:
        for row in body:
            del row[0]
    else:
        header.insert(0, "")
