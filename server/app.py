"""The same ServerApp and ClientApp as in a simulation, under the names that Flower loads."""

from fedocr.deploy import flower_app

server = flower_app.server
client = flower_app.client
