from harness.processes import lensq
from tests.support.oracle import values


def test_the_commands_log_in_to_kafka_and_show_no_secret(kafka, postgres_trial):
    trial = postgres_trial
    ratings = trial.folder / "ratings.csv"
    ratings.write_text("user,item,value\nu,i,4\n")
    login = ["--kafka", kafka.sasl_address, "--kafka-ca", kafka.certificates.ca]
    login += ["--kafka-sasl-mechanism", "SCRAM-SHA-512", "--kafka-username", kafka.username]

    agent = trial.agent(*login, "--kafka-password", kafka.password, "--log-level", "debug")
    published = lensq(
        "publish", ratings, "--topic", trial.topic, *login, env={"LENSQ_KAFKA_PASSWORD": kafka.password}
    )
    agent.wait_until(lambda: values(trial.store) == {("u", "i"): 4}, "the rating")
    trial.stop(agent)
    refused = trial.agent(*login, "--kafka-password", "hunter2")
    assert refused.wait() == 1
    assert "refused the --kafka-username or --kafka-password" in refused.output

    status = lensq("status", "--db", trial.db)
    shown = (
        agent.output + refused.output + published.stdout + published.stderr + status.stdout + status.stderr
    )
    for secret in (kafka.password, trial.postgres.password, "hunter2"):
        assert secret not in shown
