# From the top of the checkout: docker build -f deploy/Dockerfile -t keyferry .
ARG NODE_IMAGE=node:22-slim

FROM ${NODE_IMAGE} AS build
WORKDIR /opt/keyferry
COPY package.json package-lock.json ./
RUN npm ci --include=dev --ignore-scripts --no-audit --no-fund
COPY LICENSE tsconfig.json ./
COPY src src
# The status page is served from src/http/page, so that stays.
RUN npm run build \
 && npm ci --omit=dev --ignore-scripts --no-audit --no-fund \
 && find src -name '*.ts' -delete -o -type d -empty -delete \
 && rm tsconfig.json package-lock.json

FROM ${NODE_IMAGE}
COPY --from=build /opt/keyferry /opt/keyferry
RUN chmod +x /opt/keyferry/dist/cli/main.js \
 && ln -s /opt/keyferry/dist/cli/main.js /usr/local/bin/keyferry \
 && install -d -o 1000 -g 1000 /var/lib/keyferry
# A number, so that Kubernetes can tell that it is not root.
USER 1000:1000
WORKDIR /var/lib/keyferry
# The default, loopback, cannot be reached from outside a container. This variable beats a config file.
ENV KEYFERRY_LISTEN_ADDR=:36379
EXPOSE 36379
ENTRYPOINT ["keyferry"]
