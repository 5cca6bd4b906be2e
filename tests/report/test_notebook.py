import tempfile

import pytest

import rtegrad
from tests.frameworks.cases import line, modulated
from tests.support import DATA, shows_data


def test_a_result_with_no_folder_is_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    result = rtegrad.simulate(line())
    pictures = rtegrad.plot(result)
    assert [path.name for path in pictures] == ["density.png"] and shows_data(pictures[0])
    assert "data:image/png;base64,iVBOR" in pictures._repr_html_()
    assert rtegrad.plot(result, out=tmp_path / "new") == [tmp_path / "new" / "density.png"]
    assert result.folder is None


@pytest.mark.parametrize(
    ("job", "cell"),
    [("run", "<td>objective</td>"), ("compare", "<td>fvm</td>"), ("convergence", "<th>N</th>")],
)
def test_a_result_shows_its_commands_table(job, cell):
    assert cell in rtegrad.read(DATA / "format_1" / job)._repr_html_()


def test_a_users_text_is_escaped():
    result = rtegrad.simulate(modulated({"name": "<i>a&b"}), particles=1e3)
    result.warnings.append("<i>")
    page = result._repr_html_()
    assert "&lt;i&gt;a&amp;b" in page and "<i>" not in page and "<th>amplitude</th>" in page
