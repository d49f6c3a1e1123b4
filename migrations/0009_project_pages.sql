-- Lets a page of projects start at its cursor. Without it, each page would read and sort every project.
create index projects_by_age on strathon_auth.projects (created_at, id);
