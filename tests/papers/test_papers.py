import pytest

from jaxepi.papers import PAPERS
from jaxepi.papers.record import Record


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "misprints"),
    [("sirs_logistic", 5), ("sir_logistic", 0), ("sirs_saturated", 3), ("sir_treatment", 0)],
)
def test_the_papers_are_reproduced(paper, misprints):
    PAPERS[paper](record := Record())
    table = record.table()
    assert "NO" not in set(table.agree), table[table.agree == "NO"]
    assert (table.agree == "no: misprint").sum() == misprints and (table.agree == "yes").sum() >= 8
    assert len(record.figures) >= 6
