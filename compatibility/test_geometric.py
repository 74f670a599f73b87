import lightning as L
import pytest
import torch
import torch.nn.functional as F
from checks import ModuleCase
from torch_geometric.data import Batch, Data
from torch_geometric.data.lightning import LightningDataset, LightningNodeData
from torch_geometric.nn import GCN, GIN, global_mean_pool
from torchmetrics import Accuracy

pytestmark = pytest.mark.library("torch-geometric")


def random_graph(nodes, seed):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(nodes, 4, generator=generator)
    return Data(x=x, edge_index=torch.randint(nodes, (2, nodes), generator=generator))


class GraphClassifier(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.gnn = GIN(4, 16, num_layers=2, out_channels=2, dropout=0.2, norm="batch_norm")
        self.val_acc = Accuracy("multiclass", num_classes=2)

    def forward(self, graphs):
        return global_mean_pool(self.gnn(graphs.x, graphs.edge_index), graphs.batch)

    def training_step(self, graphs, index):
        return F.cross_entropy(self(graphs), graphs.y)

    def validation_step(self, graphs, index):
        self.val_acc(self(graphs).softmax(-1), graphs.y)
        self.log("val_acc", self.val_acc, on_step=False, on_epoch=True, batch_size=graphs.num_graphs)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


class TestBatchesOfGraphs(ModuleCase):
    """Validation logs no loss, only the accuracy that the checkpoint monitors."""

    measures = ("val_acc",)
    mode = "max"

    def graphs(self, count):
        graphs = [random_graph(5 + seed % 7, seed) for seed in range(count)]
        for graph in graphs:
            graph.y = (graph.x[:, 0].mean() > 0).long().view(1)
        return graphs

    def fit(self, callbacks):
        graphs = self.graphs(500)
        datamodule = LightningDataset(graphs[:250], graphs[250:], batch_size=32)
        return self.train(GraphClassifier(), callbacks, 5, datamodule=datamodule)

    @torch.no_grad()
    def predict(self, model):
        return model.eval()(Batch.from_data_list(self.graphs(20)))


class NodeClassifier(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.gnn = GCN(4, 16, num_layers=2, out_channels=2, dropout=0.2)

    def forward(self, graph):
        return self.gnn(graph.x, graph.edge_index)

    def training_step(self, graph, index):
        return F.cross_entropy(self(graph)[graph.train_mask], graph.y[graph.train_mask])

    def validation_step(self, graph, index):
        loss = F.cross_entropy(self(graph)[graph.val_mask], graph.y[graph.val_mask])
        self.log("val_loss", loss, batch_size=int(graph.val_mask.sum()))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


class TestNodesOfOneGraph(ModuleCase):
    """Training and validation get the same single batch, and masks tell their nodes apart."""

    def graph(self):
        graph = random_graph(600, seed=0)
        graph.y = (graph.x[:, 0] > 0).long()
        graph.train_mask = torch.arange(600) < 200
        graph.val_mask = ~graph.train_mask
        return graph

    def fit(self, callbacks):
        return self.train(
            NodeClassifier(), callbacks, 20, datamodule=LightningNodeData(self.graph(), loader="full")
        )

    @torch.no_grad()
    def predict(self, model):
        return model.eval()(self.graph())
