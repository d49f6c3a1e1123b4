/** This key is public on purpose, for trying the service locally. It is stored only if the operator asks for it. */
export const DEV_KEY = "stra_dev_local_default_project_do_not_use_in_production";
export const DEV_KEY_ID = "00000000-0000-0000-0000-000000000010";
