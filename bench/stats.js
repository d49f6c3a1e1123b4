import { readFileSync } from "node:fs";

export function percentile(values, share) {
  return Float64Array.from(values).sort()[Math.min(values.length - 1, Math.floor(values.length * share))];
}

export const median = (values) => percentile(values, 0.5);

/** Runs `work`, and says what share of the CPUs' time the host took away from this virtual machine meanwhile. */
export async function withSteal(work) {
  const ticks = () => readFileSync("/proc/stat", "utf8").split(/\s+/).slice(1, 9).map(Number);
  const before = ticks();
  const result = await work();
  const spent = ticks().map((count, index) => count - before[index]);
  return { ...result, steal: spent[7] / spent.reduce((sum, count) => sum + count) };
}

/** "VmRSS" for now, or "VmHWM" for the peak. */
export function megabytes(pid, field) {
  return Math.round(
    (new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1] * 1024) / 1e6,
  );
}

export function printTable(header, rows) {
  console.log(`\n${[header, header.map(() => "---"), ...rows].map((row) => `| ${row.join(" | ")} |`).join("\n")}`);
}

/** Of a process and its children, running or ended. */
export function cpuSeconds(pid) {
  const ticks = (each) => {
    try {
      const fields = readFileSync(`/proc/${each}/stat`, "utf8").split(") ")[1].split(" ");
      return fields.slice(11, 15).reduce((sum, count) => sum + Number(count), 0);
    } catch {
      // It has just ended, and now counts for its parent.
      return 0;
    }
  };
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").split(" ").filter(Boolean);
  return [...children, pid].reduce((sum, each) => sum + ticks(each), 0) / 100;
}

export const whole = (value) => Math.round(value).toLocaleString("en");
export const percent = (share) => `${(share * 100).toFixed(0)}%`;
