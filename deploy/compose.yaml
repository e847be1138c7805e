# A scheduler, two workers and the job, with configs/compose.yaml as the job's config.
# DATA is the folder that holds the tables and gets the result:
#   DATA=$PWD/data RUN_AS=$(id -u):$(id -g) docker compose -f deploy/compose.yaml run --build --rm job
#   DATA=$PWD/data docker compose -f deploy/compose.yaml down
name: daskrecon

x-common: &common
  build: {context: .., dockerfile: deploy/Dockerfile}
  init: true
  user: ${RUN_AS:-1000:1000}
  volumes:
    - ${DATA:?set DATA to the folder of your tables}:/data
    - ../configs/compose.yaml:/etc/daskrecon/job.yaml:ro

services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --host, "scheduler:8786", --dashboard-address, "scheduler:8787"]
    ports: ["127.0.0.1:8787:8787"]  # only the dashboard, and only to this machine

  worker:
    <<: *common
    # Without --memory-limit, Dask gives one thread only one core's share of the container's memory.
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 4GiB,
              --dashboard-address, "127.0.0.1:0"]
    depends_on: [scheduler]
    deploy: {replicas: 2, resources: {limits: {memory: 4G}}}
    restart: on-failure

  job:
    <<: *common
    command: [daskrecon, run, /etc/daskrecon/job.yaml]
    depends_on: [worker]
