import re

from typer.testing import CliRunner

from spikeinterface_adswtteo.cli.app import app


def test_the_demo_shows_all_three_parts_and_spares_an_earlier_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "adswtteo_demo").mkdir()
    result = CliRunner().invoke(app, ["demo"])
    assert result.exit_code == 0, result.output
    rates = re.findall(r"(?:recall|precision) +([\d.]+)", result.output)
    assert len(rates) == 2
    assert min(map(float, rates)) > 0.9
    assert not list((tmp_path / "adswtteo_demo").iterdir())
    for name in ("detection.png", "encoding.png", "beer.png"):
        assert name in result.output
        assert (tmp_path / "adswtteo_demo_2" / name).read_bytes().startswith(b"\x89PNG")
