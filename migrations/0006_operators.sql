-- With api_keys_by_prefix, this finds a leaked key in any state.
create index api_keys_revoked_by_prefix on strathon_auth.api_keys (key_prefix) where revoked_at is not null;

-- Who minted a key is read from the audit log, which older replicas write too. So no row of api_keys is rewritten.
create index audit_events_by_minter on strathon_auth.audit_events (actor_id) include (resource_id)
where action = 'api_key.create';

-- A digest, because the caller chooses the text and might choose a secret.
create table strathon_auth.idempotency_keys (
  project_id uuid not null,
  digest bytea not null,
  key_id uuid not null,
  primary key (project_id, digest)
);
