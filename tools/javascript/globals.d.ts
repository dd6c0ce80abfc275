// What the page uses of plotly.js, which a script element loads.

interface Window {
  Plotly?: {
    react(element: HTMLElement, figure: object): Promise<{ on(name: string, listener: (event: any) => void): void }>;
    purge(element: HTMLElement): void;
  };
}
