import secrets

import psycopg


def role(postgres, url, rights):
    """The URL for a new role that has `rights` on the tables that exist now."""
    name = f"role_{secrets.token_hex(4)}"
    with psycopg.connect(url, autocommit=True) as owner:
        owner.execute(f"CREATE ROLE {name} LOGIN PASSWORD '{postgres.password}'")
        owner.execute(f"GRANT {rights} ON ALL TABLES IN SCHEMA public TO {name}")
    return url.replace("//lensq:", f"//{name}:")


def backends(postgres, url, where):
    """How many connections to the database meet a condition on pg_stat_activity."""
    name = url.rpartition("/")[2]
    return postgres.ask(f"SELECT count(*) FROM pg_stat_activity WHERE datname = '{name}' AND {where}")
