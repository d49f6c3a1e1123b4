/** Project number n is "Tenant n", with the slug `tenant-n`, under two limits. All share one microsecond. */
export async function insertBulkProjects(sql, count) {
  // Setting a project's limits restamps nothing in the transaction that made the project.
  await sql.begin(async (tx) => {
    await tx`
      insert into strathon_auth.projects (id, name, slug)
      select gen_random_uuid(), 'Tenant ' || n, 'tenant-' || n from generate_series(1, ${count}::int) n`;
    await tx`
      insert into strathon_auth.project_limits
      select id, '[{"amount": 50, "per": "second"}, {"amount": 1000000, "per": "month"}]'
      from strathon_auth.projects where created_at = now()`;
  });
  await sql`analyze strathon_auth.projects, strathon_auth.project_limits`;
}

/** One column of every project that is not deleted, in the order of the list. */
export async function projectsInOrder(sql, column) {
  const rows =
    await sql`select * from strathon_auth.projects where deleted_at is null order by created_at desc, id desc`;
  return rows.map((row) => row[column]);
}
