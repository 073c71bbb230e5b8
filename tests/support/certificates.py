"""A throwaway certificate authority."""

import subprocess


def _openssl(directory, line):
    subprocess.run(["openssl", *line.split()], cwd=directory, check=True, capture_output=True)


def issue(directory):
    """Writes ca.pem, and server.pem and client.pem, each of which holds a key and its certificate."""
    key = "-newkey rsa:2048 -nodes -days 2"
    _openssl(
        directory, f"req -x509 {key} -subj /CN=ca -keyout ca.key -out ca.pem -addext keyUsage=keyCertSign"
    )
    for name in ("server", "client"):
        extensions = "-addext subjectAltName=IP:127.0.0.1,DNS:localhost -addext basicConstraints=CA:FALSE"
        signed = "-CA ca.pem -CAkey ca.key"
        _openssl(
            directory,
            f"req -x509 {key} -subj /CN={name} {signed} {extensions} -keyout {name}.key -out {name}.crt",
        )
        parts = [(directory / f"{name}.{kind}").read_text() for kind in ("key", "crt")]
        (directory / f"{name}.pem").write_text("".join(parts))
    return directory
