"""The TypeScript client: its own tests against a real sampler, its types, and the ways to install it."""

import re
import shutil
import sys

import pytest

from harness.processes import free_port
from lensq import Store, save_placement
from lensq_services.access import Access
from tests.support.node import CLIENT, ROOT, build, run
from tests.support.serving import make_shop, running_sampler

KEY = "k" * 32


@pytest.fixture(scope="module", autouse=True)
def built():
    build()


def test_its_own_tests_pass_against_a_sampler(tmp_path):
    with Store(db := make_shop(tmp_path / "shop.db")) as store:
        store.set_types({"view": 1})
        save_placement(store, "row", "public = true\ncount = 3")
    public, access = f"127.0.0.1:{free_port()}", Access(write_token="w", signing_key=KEY)
    with running_sampler(db, public=public, public_types=("view",), access=access) as server:
        addresses = {"HTTP_URL": f"http://{server.http}", "PUBLIC_URL": f"http://{public}"}
        command = "node", "--test", "--test-reporter=tap", "test/client.test.js"
        said = run(*command, **addresses, WRITE_TOKEN="w", SIGNING_KEY=KEY)
    assert "\n# pass 9\n" in said


def test_its_types_are_those_of_the_proto_files(tmp_path):
    run("node", "generate.js", tmp_path / "wire.ts", PYTHON=sys.executable)
    assert (CLIENT / "src/wire.ts").read_text() == (tmp_path / "wire.ts").read_text(), "run `make reference`"


def test_it_installs_elsewhere_from_a_path_and_from_a_pack_and_the_manuals_examples_compile(tmp_path):
    source = shutil.copytree(
        CLIENT, tmp_path / "source", ignore=shutil.ignore_patterns("dist", "node_modules")
    )
    examples = re.findall(r"```ts\n(.*?)```", (ROOT / "docs/tasks/storefront.md").read_text(), re.DOTALL)
    assert examples
    for way in ("path", "pack"):
        (app := tmp_path / way).mkdir()
        (app / "package.json").write_text('{"type": "module"}')
        package = source if way == "path" else source / run("npm", "pack", "--silent", cwd=source).split()[-1]
        run("npm", "install", "--no-audit", "--no-fund", package, cwd=app)
        imports = "import {Client} from 'lensq-client'; import {userToken} from 'lensq-client/server';"
        script = f"{imports} console.log(Client.name, userToken.name)"
        assert run("node", "--input-type=module", "-e", script, cwd=app) == "Client userToken\n"

    files = [app / f"example{number}.ts" for number in range(len(examples))]
    for file, example in zip(files, examples, strict=True):
        file.write_text(example)
    options = "--strict", "--noEmit", "--skipLibCheck", "--module", "nodenext", "--target", "es2022"
    types = "--types", "node", "--typeRoots", source / "node_modules/@types"
    run(source / "node_modules/.bin/tsc", *options, *types, *files, cwd=app)
