FROM python:3.11.13-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY bridge bridge
COPY schemas schemas
RUN python -m venv /opt/sbi-bridge && /opt/sbi-bridge/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11.13-slim-bookworm
COPY --from=build /opt/sbi-bridge /opt/sbi-bridge
RUN install -d -o 10001 -g 10001 -m 0700 /var/lib/sbi-bridge
ENV PATH=/opt/sbi-bridge/bin:$PATH SBI_BRIDGE_CONFIG=/etc/sbi-bridge/bridge.yaml
USER 10001:10001
EXPOSE 8080 8081 9090
ENTRYPOINT ["sbi-bridge"]
CMD ["run"]
