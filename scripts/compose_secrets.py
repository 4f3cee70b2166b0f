"""Prints a fresh .env for docker-compose.yaml. Needs only the standard library."""

import base64
import secrets

if __name__ == "__main__":
    for name in ("ADMIN_PASSWORD", "POSTGRES_PASSWORD", "S3_SECRET", "API_SECRET", "JWT_SECRET"):
        print(f"{name}={secrets.token_hex(32)}")
    print(f"FERNET_KEY={base64.urlsafe_b64encode(secrets.token_bytes(32)).decode()}")
