"""The paper's other applications, studied on Fashion-MNIST."""
