FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/coopgrid \
    && /opt/coopgrid/bin/pip install --no-cache-dir --constraint /source/constraints.txt '/source[solar,modbus,ocpp]'

FROM python:3.11-slim
RUN useradd --uid 10001 --no-create-home coopgrid && install -d -o coopgrid -m 0700 /var/lib/coopgrid
COPY --from=build /opt/coopgrid /opt/coopgrid
ENV PATH=/opt/coopgrid/bin:$PATH OPENBLAS_NUM_THREADS=1
USER 10001
EXPOSE 8000
HEALTHCHECK --start-period=3m \
    CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8000/healthz', timeout=10)"]
ENTRYPOINT ["coopgrid"]
CMD ["run", "/etc/coopgrid/site.toml", "--state", "/var/lib/coopgrid", "--http", "0.0.0.0:8000"]
