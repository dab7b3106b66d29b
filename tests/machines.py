"""A cloud for Ray's autoscaler, whose machines are processes beside the head."""

from ray.autoscaler._private.fake_multi_node.node_provider import FakeMultiNodeProvider


class Provider(FakeMultiNodeProvider):
    """Ray's own test provider, but for machine types that state their memory, as real ones do."""

    def create_node_with_resources_and_labels(self, node_config, tags, count, resources, labels):
        rest = {name: amount for name, amount in resources.items() if name != "memory"}
        super().create_node_with_resources_and_labels(node_config, tags, count, rest, labels)
