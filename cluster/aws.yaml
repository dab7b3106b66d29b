# An on-demand head with spot workers. From the checkout: ray up cluster/aws.yaml
# The launcher needs: pip install "ray[default]==2.61.0" boto3
# Replace each CHANGE-ME first. The security group must let in all traffic from itself, and SSH
# from your own address alone: the group that Ray would make by itself opens SSH to the world.
cluster_name: sossdp
max_workers: 16
idle_timeout_minutes: 2

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: { CPU: 0 } # it runs the drivers, which must outlive any worker
    node_config:
      InstanceType: m7i.xlarge
      ImageId: ami-CHANGE-ME # Ubuntu 24.04 in your region
      SecurityGroupIds: [sg-CHANGE-ME]
      BlockDeviceMappings: &disk
        - { DeviceName: /dev/sda1, Ebs: { VolumeSize: 100 } }
  spot:
    min_workers: 0
    max_workers: 16
    resources: { CPU: 16 }
    node_config:
      InstanceType: c7a.4xlarge
      ImageId: ami-CHANGE-ME
      SecurityGroupIds: [sg-CHANGE-ME]
      InstanceMarketOptions: { MarketType: spot }
      BlockDeviceMappings: *disk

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
head_setup_commands: ["~/sossdp-venv/bin/pip install boto3"]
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
