# Machines of your own, reached by SSH. From the checkout: ray up cluster/hosts.yaml
# The launcher needs: pip install "ray[default]==2.61.0"
# Replace the addresses, user and key. Use a private network: Ray's traffic is not encrypted.
cluster_name: sossdp

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11, 192.0.2.12]

auth:
  ssh_user: CHANGE-ME
  ssh_private_key: ~/.ssh/CHANGE-ME # it is copied to the head, which reaches the workers with it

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
head_setup_commands: []
worker_setup_commands: []

# The dashboard listens on the head's loopback: `ray dashboard FILE` tunnels to it over SSH.
# Each host goes by the address that SSH reached it at: with no route out, Ray would take loopback.
# The first autoscaler is used, since on such a list of hosts the second leaves a worker unstarted.
# To restart with new settings, use `ray down` and then `ray up`.
head_start_ray_commands:
  - >-
    ulimit -n 65536; set -- $SSH_CONNECTION; export RAY_enable_autoscaler_v2=0;
    ray start --head --port=6379 --node-ip-address=$3 --dashboard-host=127.0.0.1
    --metrics-export-port=8080 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - >-
    ulimit -n 65536; set -- $SSH_CONNECTION;
    ray start --address=$RAY_HEAD_IP:6379 --node-ip-address=$3
    --metrics-export-port=8080 --disable-usage-stats
