"""Reading the key `parameters`."""

from collections.abc import Collection, Mapping
from typing import Any

from lightning_pmsm.errors import located, shorten
from lightning_pmsm.problem.source import entries_of
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.complex_numbers import joined
from lightning_pmsm.symbolic.parser import Parser


def declare_parameters(source: Mapping[str, Any], parser: Parser, switched: Collection[str] = ()) -> dict[str, complex]:
    """Declare the parameters, and return their first values. A list m stands for m1, m2 and so on.

    One that is `switched` by an event is declared as a field, and those that are derived from it as formulas.
    """
    values: dict[str, complex] = {}
    for key, entry in entries_of(source, "parameters").items():
        with located(f"parameters.{shorten(key)}"):
            numbered = isinstance(entry, list) and len(entry) > 1
            items = {f"{key}{k}": item for k, item in enumerate(entry, 1)} if numbered else {key: entry}
            for name, item in items.items():
                is_derived = switched and algebra.jets_in([formula := parser.complex_formula(item)], list(switched))
                if name in switched:
                    first = {algebra.jet(own): algebra.number(values[own].real) for own in switched if own in values}
                    values[name] = parser.constant(
                        parser.calculus.text(formula.xreplace(first), 17) if is_derived else item
                    )
                    parser.declare(name, algebra.jet(name))
                elif is_derived:
                    parser.declare(name, formula)
                else:
                    re, im = parser.complex_constant(item)
                    values[name] = complex(re, im) if im else re
                    parser.declare(name, joined(algebra.number(re), algebra.number(im)))
    return values
