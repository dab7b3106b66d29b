# A head with spot workers. From a machine inside the network: ray up cluster/gcp.yaml
# The launcher needs: pip install "ray[default]==2.61.0" google-api-python-client cryptography
# Replace each CHANGE-ME first. No machine gets a public address, so the subnet needs Cloud NAT
# for installing, and a firewall rule that allows traffic within it.
cluster_name: sossdp
max_workers: 16
idle_timeout_minutes: 2

provider:
  type: gcp
  project_id: CHANGE-ME
  region: us-west1
  availability_zone: us-west1-a
  use_internal_ips: true

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: { CPU: 0 } # it runs the drivers, which must outlive any worker
    node_config:
      machineType: n2-standard-4
      disks: &disks
        - boot: true
          autoDelete: true
          type: PERSISTENT
          initializeParams:
            diskSizeGb: 100
            sourceImage: projects/ubuntu-os-cloud/global/images/family/ubuntu-2404-lts-amd64
      networkInterfaces: &network
        - subnetwork: projects/CHANGE-ME/regions/us-west1/subnetworks/CHANGE-ME
  worker:
    min_workers: 0
    max_workers: 16
    # Actors reserve memory, and on GCP the autoscaler starts no machine that does not state it.
    resources: { CPU: 16, memory: 45000000000 } # about 70% of the machine's
    node_config:
      machineType: t2d-standard-16
      disks: *disks
      networkInterfaces: *network
      scheduling:
        provisioningModel: SPOT
        instanceTerminationAction: DELETE # or it only stops, and its disk is billed for ever
        automaticRestart: false
        onHostMaintenance: TERMINATE

# The launcher makes a token, keeps it in ~/.ray/auth_token, and gives it to every machine.
auth_mode: token

file_mounts:
  ~/sossdp-ray: . # the checkout that `ray up` is run from
rsync_exclude: ["**/.git", "**/.venv", "**/build"]

# Every machine needs the same Ray, and the same Python down to its patch version.
setup_commands:
  - command -v python3 && python3 -c "import ensurepip" || (sudo apt-get update && sudo apt-get install -y python3-venv)
  - test -d ~/sossdp-venv || python3 -m venv ~/sossdp-venv
  - ~/sossdp-venv/bin/pip install ~/sossdp-ray "ray[default]==2.61.0"
  - ~/sossdp-venv/bin/sossdp compile
  - grep -q sossdp-venv ~/.bashrc || echo 'export PATH=~/sossdp-venv/bin:$PATH' >> ~/.bashrc
head_setup_commands: ["~/sossdp-venv/bin/pip install google-api-python-client cryptography"]
worker_setup_commands: []

# The dashboard listens on the head's loopback: `ray dashboard FILE` tunnels to it over SSH.
# To restart with new settings, use `ray down` and then `ray up`.
head_start_ray_commands:
  - >-
    ulimit -n 65536; ray start --head --port=6379 --dashboard-host=127.0.0.1
    --metrics-export-port=8080 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - >-
    ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379
    --metrics-export-port=8080 --disable-usage-stats
