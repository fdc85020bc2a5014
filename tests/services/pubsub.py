"""Topics and subscriptions in Google's Pub/Sub fake."""


class PubSubFake:
    """A client of the fake. Each topic has one subscription, of the same name."""

    project = "test-project"

    def __init__(self):
        from google.cloud import pubsub_v1  # slow, and most test runs do not need it

        self.publisher = pubsub_v1.PublisherClient()
        self.subscriber = pubsub_v1.SubscriberClient()

    def create_topic(self, name):
        """The address of both the new topic and its subscription."""
        topic = self.publisher.create_topic(name=self._path("topics", name))
        self.subscriber.create_subscription(
            name=self._path("subscriptions", name), topic=topic.name
        )
        return f"pubsub://{self.project}/{name}"

    def publish(self, name, values):
        for sent in [self.publisher.publish(self._path("topics", name), v) for v in values]:
            sent.result()

    def pull(self, name):
        """Take the messages that are waiting."""
        subscription = self._path("subscriptions", name)
        messages = []
        while received := self.subscriber.pull(
            subscription=subscription, max_messages=100
        ).received_messages:
            self.subscriber.acknowledge(
                subscription=subscription, ack_ids=[each.ack_id for each in received]
            )
            messages += [each.message for each in received]
        return messages

    def _path(self, kind, name):
        return f"projects/{self.project}/{kind}/{name}"
