-- Lets a replica renew the leases of all the keys that it keeps with one read. Keys fall into shards by their digest.
-- A shard's stamp is the XOR of its nonces, and every change to one of its keys adds a new one. Shard -1 stands for all.
create table strathon_auth.stamps (
  shard integer not null,
  -- 52 random bits, which a JavaScript number holds exactly.
  nonce bigint not null default (uuid_hash_extended(gen_random_uuid(), 0) >> 12),
  primary key (shard, nonce)
);

insert into strathon_auth.stamps (shard) select generate_series(-1, 1023);
analyze strathon_auth.stamps;

create function strathon_auth.shard_of(digest bytea) returns integer immutable language sql
return get_byte(digest, 0) * 4 + get_byte(digest, 1) / 64;

-- Adds a nonce, and clears away the old ones that nobody else is clearing. So it never waits: writers cannot deadlock
-- here, and a long transaction holds up no other.
create function strathon_auth.restamp(shards integer[]) returns void language sql as $$
  delete from strathon_auth.stamps
  where (shard, nonce) in (select shard, nonce from strathon_auth.stamps where shard = any(shards) for update skip locked);
  insert into strathon_auth.stamps (shard) select unnest(shards);
$$;

-- As their owner, so that whoever may change a key can.
create function strathon_auth.restamp_changed() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform strathon_auth.restamp(array(select distinct strathon_auth.shard_of(key_hash) from changed));
  return null;
end
$$;

create function strathon_auth.restamp_all() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform strathon_auth.restamp('{-1}');
  return null;
end
$$;

-- Triggers, because hand-typed SQL and older replicas change keys too. A new key or project was never kept.
create trigger restamp_on_update after update on strathon_auth.projects
for each row when (to_jsonb(old) - 'name' <> to_jsonb(new) - 'name') execute function strathon_auth.restamp_all();

create trigger restamp_on_removal after delete or truncate on strathon_auth.projects
for each statement execute function strathon_auth.restamp_all();

create trigger restamp_on_update after update on strathon_auth.api_keys referencing old table as changed
for each statement execute function strathon_auth.restamp_changed();

create trigger restamp_on_delete after delete on strathon_auth.api_keys referencing old table as changed
for each statement execute function strathon_auth.restamp_changed();

create trigger restamp_on_truncate after truncate on strathon_auth.api_keys
for each statement execute function strathon_auth.restamp_all();

-- Also under session_replication_role = replica.
alter table strathon_auth.projects enable always trigger restamp_on_update, enable always trigger restamp_on_removal;
alter table strathon_auth.api_keys enable always trigger restamp_on_update, enable always trigger restamp_on_delete,
  enable always trigger restamp_on_truncate;
