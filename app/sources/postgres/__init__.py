"""A Postgres table: copied once, and then followed through logical replication."""
