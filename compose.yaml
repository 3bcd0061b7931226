# The server with PostgreSQL; see docs/operators/containers.md. Put POSTGRES_PASSWORD=... in a file named .env first.
name: brep

services:
  server:
    build:
      context: .
      dockerfile: Containerfile
    environment:
      # This goes into brep.conf when the volume is new.
      BREP_DATABASE_URL: postgresql://brep@database/brep
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    ports:
      # Only this machine can connect. Turn on tokens before you change that.
      - 127.0.0.1:8080:8080
    volumes:
      - data:/data
    depends_on:
      database:
        condition: service_healthy
    restart: unless-stopped
    # Keep this above shutdown-timeout.
    stop_grace_period: 45s
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  database:
    image: postgres:15
    environment:
      POSTGRES_USER: brep
      POSTGRES_DB: brep
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, because the server that sets up a new volume listens only on a socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, brep]
      interval: 5s
      start_period: 60s
    restart: unless-stopped

volumes:
  data:
  database:
