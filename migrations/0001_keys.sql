create table strathon_auth.projects (
  id uuid primary key,
  name text not null,
  slug text not null unique,
  created_at timestamptz not null default now(),
  deleted_at timestamptz
);

insert into strathon_auth.projects (id, name, slug)
values ('00000000-0000-0000-0000-000000000001', 'Default', 'default');

create table strathon_auth.api_keys (
  id uuid primary key,
  project_id uuid not null references strathon_auth.projects,
  name text not null,
  key_prefix text collate "C" not null,
  key_hash bytea not null check (octet_length(key_hash) = 32),
  scopes text[] not null,
  created_at timestamptz not null default now(),
  revoked_at timestamptz,
  expires_at timestamptz,
  deprecated_at timestamptz,
  rotated_from_id uuid,
  allowed_ips text[] not null default '{}',
  metadata jsonb not null default '{}',
  disabled boolean not null default false
);

-- Not unique: a prefix has 42 random bits, so a few million keys will hold a pair.
create index api_keys_by_prefix on strathon_auth.api_keys (key_prefix) where revoked_at is null;
create index api_keys_by_age on strathon_auth.api_keys (project_id, created_at, id);
create index api_keys_unrevoked_by_age on strathon_auth.api_keys (project_id, created_at, id) where revoked_at is null;

-- Apart from api_keys, so that usage neither bloats nor locks the rows that lookups read. A foreign key would lock
-- them. The spare room lets updates stay on their page.
create table strathon_auth.api_key_usage (
  key_id uuid primary key,
  last_used_at timestamptz not null
) with (fillfactor = 70);

-- Part of every lookup, because a pooler or a failover can put a standby behind a connection that is already open.
create function strathon_auth.assert_primary() returns boolean stable language plpgsql as $$
begin
  if pg_is_in_recovery() then
    raise 'this server is a standby' using errcode = 'read_only_sql_transaction';
  end if;
  return true;
end
$$;
