# Airflow with the DAGs and the plugin, at the versions that the tests ran on.
FROM python:3.11-slim-bookworm

WORKDIR /opt/reconciliation
COPY requirements.txt ./
RUN pip install --no-cache-dir uv && uv pip install --system --no-cache --compile-bytecode --requirement requirements.txt
# The source stays out of the working folder, where it would hide the installed package and its kernels.
COPY . /usr/src/reconciliation
# The image has no C compiler, so this step fetches one for the kernels, and keeps none of it.
RUN uv pip install --system --no-cache --no-deps /usr/src/reconciliation \
    && useradd --create-home airflow \
    && install --directory --owner airflow /var/lib/airflow
COPY dags dags
COPY scripts scripts

USER airflow
ENV AIRFLOW_HOME=/var/lib/airflow \
    AIRFLOW__CORE__DAGS_FOLDER=/opt/reconciliation/dags \
    AIRFLOW__CORE__LOAD_EXAMPLES=false
CMD ["airflow", "version"]
