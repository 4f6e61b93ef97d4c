defmodule Caxton.Tools.Secrets.Env do
  @moduledoc """
  Provides secrets from the node's environment variables.

  It gives only the variables that its option `:only` names.
  """

  @behaviour Caxton.Tools.Secrets

  @impl true
  def fetch(name, _context, opts) do
    if name in Keyword.get(opts, :only, []), do: System.fetch_env(name), else: :error
  end
end
