"""The checker with which tests enforce the annotations. As for mypy, an int is a float."""

import beartype

check = beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))
