# export POSTGRES_PASSWORD=$(openssl rand -hex 24)   # and keep it
# docker compose up --detach --wait
# docker compose exec auth strathon-auth bootstrap
services:
  auth:
    build: .
    environment:
      DATABASE_URL: postgres://strathon@postgres/strathon
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    ports:
      - 127.0.0.1:4318:4318
    depends_on:
      postgres:
        condition: service_healthy
    healthcheck:
      test: [CMD, node, -e, "fetch('http://127.0.0.1:4318/ready').then((r) => process.exit(r.ok ? 0 : 1))"]
      interval: 10s
    read_only: true
    restart: unless-stopped

  postgres:
    image: postgres:18
    environment:
      POSTGRES_USER: strathon
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes:
      - postgres:/var/lib/postgresql
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, strathon]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  postgres:
