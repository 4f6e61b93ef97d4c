Code.require_file("mix/compile_nif.exs", __DIR__)

defmodule Caxton.MixProject do
  use Mix.Project

  @version "0.1.0"

  def project do
    [
      app: :caxton_ex,
      version: @version,
      elixir: "~> 1.14",
      compilers: [:caxton_nif | Mix.compilers()],
      elixirc_paths: if(Mix.env() == :test, do: ["lib", "test/support"], else: ["lib"]),
      deps: []
    ]
  end

  def application do
    [mod: {Caxton.Application, []}, extra_applications: [:crypto, :logger]]
  end
end
