from harness.commands import server
from privacyguard.client.home.folder import Home, NetworkFile
from tests.support.mocks import deploy_token, mint


def own_home(world, tmp_path, monkeypatch):
    world.file.save(world.layout.network)
    account = world.connect(tmp_path / "home").owner("me")
    monkeypatch.setenv("PRIVACYGUARD_HOME", str(tmp_path / "home"))
    return account


def test_a_token_market_goes_from_deploy_to_payment(cli, files, world, tmp_path, monkeypatch):
    me, token = own_home(world, tmp_path, monkeypatch), deploy_token(world.rpc)
    mint(world.rpc, token, me.address, 3 * 10**6)
    market = cli("deploy", "--token", token, "--json").json["market"]
    assert market != world.file.chain.market
    assert cli("connect", "network.toml", "--json").json == {"market": market}

    files()
    policy = tmp_path / "policy.toml"
    policy.write_text(policy.read_text().replace("0.01 ETH", "2.50 USDC"))
    with server(tmp_path / "home", "serve", "broker") as broker:
        cli("publish", "rows.csv", "--policy", policy, "--keeper", broker["url"], "--yes")
        assert "2.5 USDC" in cli("offers").out
        assert cli("run", 1, "--max-price", "2.5 USDC", "--json").json["paid"] == "2500000"
    cli("usage", "--csv", "uses.csv")
    assert ",2450000," in (tmp_path / "uses.csv").read_text()
    assert "Collected 2.45 USDC" in cli("withdraw").out


def test_deploy_refuses_what_is_no_token_and_overwrites_nothing(cli, world, tmp_path, monkeypatch):
    me = own_home(world, tmp_path, monkeypatch)
    for address in (me.address, world.file.chain.market):
        assert "not an ERC-20 token" in cli("deploy", "--token", address, status=2).err
    assert "40 hex digits" in cli("deploy", "--token", "USDC", status=2).err
    (tmp_path / "network.toml").write_text("mine")
    assert "exists already" in cli("deploy", status=2).err
    assert world.rpc.number("eth_getTransactionCount", me.address, "latest") == 0


def test_connect_checks_the_market_and_the_claim_to_be_a_devnet(cli, world, tmp_path, monkeypatch):
    me, file = own_home(world, tmp_path, monkeypatch), tmp_path / "other.toml"
    for network, words in [
        (world.file.replace(chain=world.file.chain.replace(market=me.address)), "No PrivacyGuard"),
        (world.file.replace(chain=world.file.chain.replace(chain_id=1)), "serves chain 31337"),
        (world.file.replace(devnet=tmp_path), "not on this machine"),
    ]:
        network.save(file)
        assert words in cli("connect", file, status=2).err
        assert NetworkFile.load(Home().network_path) == world.file
