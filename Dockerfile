FROM python:3.13-slim AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY authz authz
RUN python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir -c constraints.txt ".[spicedb,database,tracing]"

FROM build AS build-with-proxy
RUN /opt/venv/bin/pip install --no-cache-dir -c constraints.txt ".[proxy]"

FROM python:3.13-slim AS base
ENV PATH="/opt/venv/bin:$PATH"
USER 65532:65532
ENTRYPOINT ["electric-authz"]

# One container in front of Electric: docker build --target proxy
FROM base AS proxy
COPY --from=build-with-proxy /opt/venv /opt/venv
EXPOSE 8080 9193
CMD ["serve", "--proxy", "envoy-http", "--listen", "0.0.0.0:8080"]

# The default: the service alone.
FROM base AS service
COPY --from=build /opt/venv /opt/venv
EXPOSE 9191 9192 9193 9194
CMD ["serve"]
