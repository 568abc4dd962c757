"""How the operator reaches a deployed fleet."""

import ssl
from pathlib import Path

from edgeopt.errors import InputError
from edgeopt.transport.address import Address
from edgeopt_deploy.inventory import OPERATOR, Inventory, load_inventory
from edgeopt_deploy.services import client_files
from edgeopt_deploy.vault import Vault, completed, read_vault


def open_fleet(path: Path) -> tuple[str, list[Address], list[str]]:
    """Return the fleet's name, its brokers and its nodes, for `edgeopt submit` and the like."""
    inventory = load_inventory(path)
    vault = read_vault(inventory)
    if not vault and (inventory.broker.passwords or (inventory.broker.tls and not inventory.broker.ca_file)):
        raise InputError(
            f"{path}: there are no secrets in {inventory.secrets}. Run `edgeopt deploy apply` first, or copy "
            "that folder from the machine that did."
        )
    return inventory.fleet, [operator_address(inventory, completed(vault, inventory))], list(inventory.nodes)


def operator_address(inventory: Inventory, vault: Vault) -> Address:
    own = client_files(inventory, vault, OPERATOR)
    tls = ssl.create_default_context(cadata=own["ca.crt"]) if "ca.crt" in own else None
    user, password = (OPERATOR, own["password"].strip()) if "password" in own else (None, None)
    return Address(inventory.broker.host, inventory.port, user, password, tls)
