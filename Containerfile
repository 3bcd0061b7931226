# The server's image; see docs/operators/containers.md. BASE is Debian or Ubuntu with Node 20.20 or later.
ARG BASE=node:22-bookworm-slim

FROM $BASE AS build
WORKDIR /opt/brep
COPY package.json package-lock.json tsconfig.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY src src
RUN npm run build && npm prune --omit=dev --ignore-scripts --no-audit --no-fund && rm -r src
COPY views views
COPY assets assets
COPY etc etc
COPY handlers-examples handlers-examples
# A checkout may have been made with a strict umask.
RUN chmod -R a+rX . && chmod a+x dist/cli/main.js

FROM $BASE
# git reads the repositories of CI requests, xz and zstd read Debian packages, and tini reaps what handlers leave behind.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates git tini xz-utils zstd \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/brep /opt/brep
RUN ln -s /opt/brep/dist/cli/main.js /usr/local/bin/brep \
    && useradd --uid 10001 --user-group --home-dir /data brep \
    && install -d -m 750 -o brep -g brep /data

USER 10001:10001
ENV BREP_CONFIG=/data/brep.conf
WORKDIR /data
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s CMD ["node", "/opt/brep/etc/container/health.mjs"]
ENTRYPOINT ["tini", "--", "sh", "/opt/brep/etc/container/start.sh"]
CMD ["serve", "--listen", "0.0.0.0:8080"]
