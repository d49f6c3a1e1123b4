import postgres, { type Options, type Sql } from "postgres";
import { EARLIEST, formatTime, LATEST, type Micros, parseTime } from "../keys/time.js";

type PoolOptions = Options<Record<string, postgres.PostgresType>>;

const TIMESTAMPTZ = 1184;

/** `infinity` and the years that ISO 8601 cannot write become the nearest time that it can. */
function readTime(text: string): Micros {
  return parseTime(text) ?? (text.startsWith("-") || text.endsWith("BC") ? EARLIEST : LATEST);
}

/** A pool whose rows have camelCase names and exact times. It sends only start-up parameters that PgBouncer takes. */
export function createPool(url: string, options: PoolOptions = {}): Sql {
  const tlsChosen = /[?&]ssl\w*=/.test(url) || process.env.PGSSLMODE;
  return postgres(url, {
    ssl: tlsChosen ? undefined : "prefer",
    prepare: false,
    fetch_types: false,
    connect_timeout: 5,
    // The default grows to 20 s, which would prolong an outage.
    backoff: () => 0.1,
    onnotice: () => {},
    connection: { application_name: "strathon-auth", TimeZone: "UTC", DateStyle: "ISO" },
    transform: { column: { from: postgres.toCamel } },
    types: { time: { to: TIMESTAMPTZ, from: [TIMESTAMPTZ], parse: readTime, serialize: formatTime } },
    ...options,
  });
}

/** Opens a small pool with no time limits, or throws one line that says what to check. */
export async function connect(setting: string, url: string): Promise<Sql> {
  const sql = createPool(url, { max: 2 });
  try {
    await sql`select 1`;
    return sql;
  } catch (error) {
    await sql.end({ timeout: 0 });
    const { message, code } = error as NodeJS.ErrnoException;
    const where = `${sql.options.host.join(",")}:${sql.options.port.join(",")}`;
    throw new Error(`cannot connect to Postgres at ${where} (${message || code}). Check that it runs, and ${setting}`);
  }
}
