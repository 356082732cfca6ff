import pytest
from helpers import EXAMPLES

import jaxepi

SEIR = (EXAMPLES / "seir.toml").read_text()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_study_files_as_editors_save_them(tmp_path, encoding):
    (tmp_path / "seir.toml").write_bytes(("# für\n" + SEIR).replace("\n", "\r\n").encode(encoding))
    study, clean = jaxepi.load_study(tmp_path / "seir.toml"), jaxepi.load_study(EXAMPLES / "seir.toml")
    assert study.model.drift == clean.model.drift and study.settings == clean.settings


def test_greek_names_need_no_quotes(tmp_path):
    (tmp_path / "greek.toml").write_text(
        '[model.flows]\nI -> = "γ * I"\n[params]\nγ = 0.5\n[initial]\nI = 1\n', "utf-8"
    )
    assert dict(jaxepi.load_study(tmp_path / "greek.toml").model.params) == {"γ": 0.5}
