"""A PostgreSQL server on loopback."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.sites import free_port


@contextmanager
def postgres_server(user, password):
    """Yield the port of a server that has this user, and a database of the same name, as the official image does."""
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    assert initdb, "Install PostgreSQL first: apt-get install postgresql"
    owner, port = "postgres" if os.geteuid() == 0 else None, free_port()  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:

        def run(program, *arguments):
            command = [Path(initdb).resolve().with_name(program), *arguments]
            environment = os.environ | {"PGDATA": "data", "PGHOST": folder, "PGPORT": str(port), "PGUSER": user}
            subprocess.run(command, user=owner, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)

        Path(folder, "password").write_text(password)
        if owner:
            shutil.chown(folder, owner)
        logins = [f"--username={user}", "--pwfile=password", "--auth-local=trust", "--auth-host=scram-sha-256"]
        run("initdb", *logins, "--encoding=UTF8", "--no-sync")
        run("pg_ctl", "--log=log", f"--options=-h 127.0.0.1 -k {folder} -F", "start")
        try:
            run("createdb")
            yield port
        finally:
            run("pg_ctl", "--mode=immediate", "stop")
