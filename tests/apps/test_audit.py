import json

import pytest

from tests.harness.nodes import run


@pytest.mark.parametrize(("name", "page"), [("nextjs", "/members"), ("express", "/files/wages")])
async def test_leak_is_found_with_no_preset_and_none_with_its_own_file(
    request, tmp_path, name, page
):
    origin, file = request.getfixturevalue(name).origin, tmp_path / "config.toml"
    file.write_text(f'[[route]]\norigin = "{origin}"\n')
    command = ("audit", origin, "-H", "Cookie: session=member", "-c", file, "--json", "--rate", 200)
    done = await run(*command)
    report = json.loads(done.stdout)
    (leak,) = [each for each in report["findings"] if "go to strangers" in each["title"]]
    assert (done.returncode, leak["kind"]) == (1, "wrong") and page in leak["evidence"]
    file.write_text(report["toml"])
    assert (await run(*command)).returncode == 0
