/** Public on purpose: it lets a laptop try the service, and is never seeded unless asked for. */
export const DEV_KEY = "stra_dev_local_default_project_do_not_use_in_production";
export const DEV_KEY_ID = "00000000-0000-0000-0000-000000000010";
