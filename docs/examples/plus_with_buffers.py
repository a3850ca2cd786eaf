"""cd_buffer_plus with CD-Buffer's two learnt buffers on top: a shipped method, extended."""

from cd_buffer_d2 import METHOD_REGISTRY

Light, Plus = METHOD_REGISTRY.get("cd_buffer_light"), METHOD_REGISTRY.get("cd_buffer_plus")


@METHOD_REGISTRY.register()
class PlusWithBuffers(Light):
    name = "plus_with_buffers"
    defaults = Light.defaults | {"LR": 1e-3}

    @classmethod
    def probes(cls, cfg, model):
        return Light.probes(cfg, model) + Plus.probes(cfg, model)

    def setup(self):
        super().setup()
        every_stage = self.cfg.clone()
        every_stage.merge_from_list(["TTA.STAGES", ()])
        self.plus = Plus(every_stage, self.model, self.source)
        self.hooks += self.plus.hooks
        self.scalars |= self.plus.scalars

    def before_forward(self):
        super().before_forward()
        self.plus.sizes, self.plus.adapting, self.plus.scalars = self.sizes, self.adapting, self.scalars
