"""Runs nginx in a folder of the test's own."""

import os
import shutil

from conftest import free_port, wait_for_port

# Debian keeps it in /usr/sbin, which is on root's path only.
NGINX = shutil.which("nginx", path=os.environ["PATH"] + os.pathsep + "/usr/sbin") or "nginx"
TEMPORARY = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))


def nginx_starter(spawn, tmp_path):
    def start(server, http2=False, port=None):
        """Serves the body of a `server` block, and gives its port. With `http2` that port speaks h2c alone."""
        port = port or free_port()
        folder = tmp_path / f"nginx-{port}"
        folder.mkdir()
        (folder / "nginx.conf").write_text(
            f"""
            daemon off;
            master_process off;
            pid nginx.pid;
            events {{}}
            http {{
              {TEMPORARY}
              access_log off;
              default_type application/json;
              server {{
                listen 127.0.0.1:{port} {"http2" if http2 else ""};
                {server}
              }}
            }}
            """
        )
        spawn([NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr"])
        wait_for_port(port)
        return port

    return start
